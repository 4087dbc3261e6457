"""Running a model: options in, a labelled result out."""
