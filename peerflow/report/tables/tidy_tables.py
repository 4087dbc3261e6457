"""`table`: a result's main table, as a DataFrame."""

from typing import TYPE_CHECKING, Any

from peerflow.formats.result_files import frame_of
from peerflow.model.errors import ModelError
from peerflow.report.cut_results import has_one_shape, needing_variables
from peerflow.report.kind import kind_of, refuse_unless_result
from peerflow.results.group_axes import with_axis_columns

if TYPE_CHECKING:
    from xarray import Dataset


def table(result: "Dataset") -> Any:
    """Return a result's main table as a tidy `pandas.DataFrame`, with a column for each label and each variable.

    The result may have been cut down by `select` or `sel`. For another of its tables, name variables that have the
    same dimensions, as in `table(result[["estimate", "r_hat"]])`. The result's notes are in the DataFrame's `attrs`.
    """
    refuse_unless_result(result, "table takes a result of peerflow with its attrs.")
    kind = kind_of(result)
    main = result
    if not has_one_shape(result):
        with needing_variables("table"):
            result = kind.restored(result)
            main = (kind.tidy or kind.csv)(result)
        if not main.data_vars:
            raise ModelError("these variables are not of one table. Name only some that have the same dimensions.")
    frame = with_axis_columns(frame_of(main), result).reset_index(drop=not main.dims)
    frame.attrs["notes"] = result.attrs.get("notes", "")
    return frame
