"""Each format read by its own library: the field, and the coordinates if it has them."""

import h5py
import numpy as np


def read_h5(path):
    with h5py.File(path) as file:
        return file["u"][...], [dimension[0][...] for dimension in file["u"].dims]


def read_vtr(path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLRectilinearGridReader

    reader = vtkXMLRectilinearGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutput()
    axes = [vtk_to_numpy(getattr(grid, f"Get{axis}Coordinates")()) for axis in "XYZ"]
    u = vtk_to_numpy(grid.GetPointData().GetArray("u")).reshape(list(map(len, axes)), order="F")
    return u.squeeze(), axes


READERS = {".npy": lambda path: (np.load(path), []), ".h5": read_h5, ".vtr": read_vtr}
