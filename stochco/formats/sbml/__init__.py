"""SBML in and out, through python-libsbml, which is imported only when it is needed."""
