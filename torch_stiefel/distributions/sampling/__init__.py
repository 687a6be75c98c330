"""The random draws behind the laws. All work in float64, without gradients, on flat batches."""
