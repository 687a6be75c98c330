"""The distributions' samplers. All work in float64, without gradients, on flat batches."""
