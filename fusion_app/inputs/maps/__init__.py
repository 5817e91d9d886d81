"""One map for each participant and modality: from the spec to matrices."""
