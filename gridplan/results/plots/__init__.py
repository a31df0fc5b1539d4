"""Pictures of a plan. Matplotlib is imported only when one is drawn."""
