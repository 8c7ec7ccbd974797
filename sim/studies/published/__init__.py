"""Five published studies, each as a configuration of the one estimator. See docs/reference/validation.md."""
