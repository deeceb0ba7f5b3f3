"""From a libSBML model to its equations, and from those to a document."""
