"""Five published studies, each as a configuration of the one estimator. docs/validation.md has the method."""
