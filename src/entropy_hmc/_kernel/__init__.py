"""The `TransitionKernel`, its options and its results: the only part of the core that knows TFP's conventions."""
