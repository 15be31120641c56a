"""Measure the accuracy of the nested filters and of the controllers that steer them."""
