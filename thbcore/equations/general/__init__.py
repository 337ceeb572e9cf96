"""Any equation -div F + s = f that a case gives as formulas: scalar or a system, linear or not."""
