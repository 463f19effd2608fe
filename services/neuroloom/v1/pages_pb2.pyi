from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Voxels(_message.Message):
    __slots__ = ("data_type", "size", "content")
    DATA_TYPE_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    CONTENT_FIELD_NUMBER: _ClassVar[int]
    data_type: str
    size: _containers.RepeatedScalarFieldContainer[int]
    content: bytes
    def __init__(self, data_type: _Optional[str] = ..., size: _Optional[_Iterable[int]] = ..., content: _Optional[bytes] = ...) -> None: ...

class CutoutPage(_message.Message):
    __slots__ = ("voxels", "offset", "voxel_size_nm", "edit_id", "next_page_token")
    VOXELS_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    VOXEL_SIZE_NM_FIELD_NUMBER: _ClassVar[int]
    EDIT_ID_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    voxels: Voxels
    offset: _containers.RepeatedScalarFieldContainer[int]
    voxel_size_nm: _containers.RepeatedScalarFieldContainer[float]
    edit_id: int
    next_page_token: str
    def __init__(self, voxels: _Optional[_Union[Voxels, _Mapping]] = ..., offset: _Optional[_Iterable[int]] = ..., voxel_size_nm: _Optional[_Iterable[float]] = ..., edit_id: _Optional[int] = ..., next_page_token: _Optional[str] = ...) -> None: ...

class FilePage(_message.Message):
    __slots__ = ("name", "content", "edit_id", "note", "next_page_token")
    NAME_FIELD_NUMBER: _ClassVar[int]
    CONTENT_FIELD_NUMBER: _ClassVar[int]
    EDIT_ID_FIELD_NUMBER: _ClassVar[int]
    NOTE_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    name: str
    content: bytes
    edit_id: int
    note: str
    next_page_token: str
    def __init__(self, name: _Optional[str] = ..., content: _Optional[bytes] = ..., edit_id: _Optional[int] = ..., note: _Optional[str] = ..., next_page_token: _Optional[str] = ...) -> None: ...

class RowPage(_message.Message):
    __slots__ = ("rows_json", "columns", "total_rows", "edit_id", "note", "next_page_token")
    ROWS_JSON_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    TOTAL_ROWS_FIELD_NUMBER: _ClassVar[int]
    EDIT_ID_FIELD_NUMBER: _ClassVar[int]
    NOTE_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    rows_json: str
    columns: _containers.RepeatedScalarFieldContainer[str]
    total_rows: int
    edit_id: int
    note: str
    next_page_token: str
    def __init__(self, rows_json: _Optional[str] = ..., columns: _Optional[_Iterable[str]] = ..., total_rows: _Optional[int] = ..., edit_id: _Optional[int] = ..., note: _Optional[str] = ..., next_page_token: _Optional[str] = ...) -> None: ...

class SegmentationPage(_message.Message):
    __slots__ = ("labels", "synapses_json", "synapses_parquet", "warnings", "next_page_token")
    LABELS_FIELD_NUMBER: _ClassVar[int]
    SYNAPSES_JSON_FIELD_NUMBER: _ClassVar[int]
    SYNAPSES_PARQUET_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    labels: Voxels
    synapses_json: str
    synapses_parquet: bytes
    warnings: _containers.RepeatedScalarFieldContainer[str]
    next_page_token: str
    def __init__(self, labels: _Optional[_Union[Voxels, _Mapping]] = ..., synapses_json: _Optional[str] = ..., synapses_parquet: _Optional[bytes] = ..., warnings: _Optional[_Iterable[str]] = ..., next_page_token: _Optional[str] = ...) -> None: ...
