"""VTK's formats. meshio drops or fails on too much of what VTK itself writes."""
