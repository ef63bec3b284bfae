"""``python -m torch_anchor train.py``."""

from ._launch.command import main

if __name__ == "__main__":
    main()
