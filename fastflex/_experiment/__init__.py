"""The paper's experiment, as ``fastflex compare`` runs it."""
