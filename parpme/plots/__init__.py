"""Pictures. They are drawn without pyplot, and so without a display."""
