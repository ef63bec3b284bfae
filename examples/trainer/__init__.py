"""The parts of train_gan.py and sample_gan.py. To start from one file, copy minimal_gan.py."""
