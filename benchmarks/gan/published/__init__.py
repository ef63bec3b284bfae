"""Tasks whose networks and losses come from published packages, at a narrow width.

    pip install ".[dev,benchmarks]"
    pip install --no-deps --no-build-isolation -r benchmarks/gan/published/requirements.txt
    apt-get install asterisk-core-sounds-en-wav
    python -m benchmarks.gan.quality --tasks stylegan2 --methods Adam

The packages of requirements.txt need --no-deps, because they ask for TensorFlow, for old versions
or for tools that their networks never call. Without --no-build-isolation, BasicSR's build would
install a second torch. Each package is imported when its task is first trained.
The three tasks of fine_tunings.py download their models, and need none of those packages.

A stored run has, for the last and for the averaged weights, the "distance" and its "course" at
every tenth of the run, and beside them the CPU "seconds" of training up to each tenth. On images,
a report seed also has "dinov2", the distance in that model's features at the last step.
"""
