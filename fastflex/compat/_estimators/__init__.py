"""The drop-ins for scikit-learn and skglm. Nothing else in the package imports scikit-learn."""
