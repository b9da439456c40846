"""The estimator `learned`: small neural networks that are trained on tracks or on truth."""
