"""What the Datasets that users save hold, and in which format."""
