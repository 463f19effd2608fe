from neuroloom.v1 import agglomerator_pb2 as _agglomerator_pb2
from neuroloom.v1 import common_pb2 as _common_pb2
from neuroloom.v1 import pages_pb2 as _pages_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class ConnectomeSettings(_message.Message):
    __slots__ = ("min_synapses", "analyses")
    MIN_SYNAPSES_FIELD_NUMBER: _ClassVar[int]
    ANALYSES_FIELD_NUMBER: _ClassVar[int]
    min_synapses: int
    analyses: str
    def __init__(self, min_synapses: _Optional[int] = ..., analyses: _Optional[str] = ...) -> None: ...

class BuildConnectomeRequest(_message.Message):
    __slots__ = ("run_uri", "settings")
    RUN_URI_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    run_uri: str
    settings: ConnectomeSettings
    def __init__(self, run_uri: _Optional[str] = ..., settings: _Optional[_Union[ConnectomeSettings, _Mapping]] = ...) -> None: ...

class BuildConnectomeResponse(_message.Message):
    __slots__ = ("progress", "status")
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    progress: _common_pb2.Progress
    status: _common_pb2.RunStatus
    def __init__(self, progress: _Optional[_Union[_common_pb2.Progress, _Mapping]] = ..., status: _Optional[_Union[_common_pb2.RunStatus, _Mapping]] = ...) -> None: ...

class AnalyseRequest(_message.Message):
    __slots__ = ("run_uri", "name", "options", "files", "transient")
    RUN_URI_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    FILES_FIELD_NUMBER: _ClassVar[int]
    TRANSIENT_FIELD_NUMBER: _ClassVar[int]
    run_uri: str
    name: str
    options: _containers.RepeatedScalarFieldContainer[str]
    files: _containers.RepeatedCompositeFieldContainer[OptionFile]
    transient: bool
    def __init__(self, run_uri: _Optional[str] = ..., name: _Optional[str] = ..., options: _Optional[_Iterable[str]] = ..., files: _Optional[_Iterable[_Union[OptionFile, _Mapping]]] = ..., transient: _Optional[bool] = ...) -> None: ...

class OptionFile(_message.Message):
    __slots__ = ("option", "input_uri")
    OPTION_FIELD_NUMBER: _ClassVar[int]
    INPUT_URI_FIELD_NUMBER: _ClassVar[int]
    option: str
    input_uri: str
    def __init__(self, option: _Optional[str] = ..., input_uri: _Optional[str] = ...) -> None: ...

class AnalyseResponse(_message.Message):
    __slots__ = ("progress", "part")
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    PART_FIELD_NUMBER: _ClassVar[int]
    progress: _common_pb2.Progress
    part: _common_pb2.FilePart
    def __init__(self, progress: _Optional[_Union[_common_pb2.Progress, _Mapping]] = ..., part: _Optional[_Union[_common_pb2.FilePart, _Mapping]] = ...) -> None: ...

class QueryRequest(_message.Message):
    __slots__ = ("run_uri", "sql", "after_edit", "ids", "page_size", "page_token")
    RUN_URI_FIELD_NUMBER: _ClassVar[int]
    SQL_FIELD_NUMBER: _ClassVar[int]
    AFTER_EDIT_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    run_uri: str
    sql: str
    after_edit: int
    ids: _containers.RepeatedScalarFieldContainer[int]
    page_size: int
    page_token: str
    def __init__(self, run_uri: _Optional[str] = ..., sql: _Optional[str] = ..., after_edit: _Optional[int] = ..., ids: _Optional[_Iterable[int]] = ..., page_size: _Optional[int] = ..., page_token: _Optional[str] = ...) -> None: ...

class QueryResponse(_message.Message):
    __slots__ = ("progress", "part", "page")
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    PART_FIELD_NUMBER: _ClassVar[int]
    PAGE_FIELD_NUMBER: _ClassVar[int]
    progress: _common_pb2.Progress
    part: _common_pb2.FilePart
    page: _pages_pb2.RowPage
    def __init__(self, progress: _Optional[_Union[_common_pb2.Progress, _Mapping]] = ..., part: _Optional[_Union[_common_pb2.FilePart, _Mapping]] = ..., page: _Optional[_Union[_pages_pb2.RowPage, _Mapping]] = ...) -> None: ...

class GetCutoutRequest(_message.Message):
    __slots__ = ("run_uri", "layer", "offset", "size", "scale", "after_edit", "page_token")
    RUN_URI_FIELD_NUMBER: _ClassVar[int]
    LAYER_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    SCALE_FIELD_NUMBER: _ClassVar[int]
    AFTER_EDIT_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    run_uri: str
    layer: str
    offset: _containers.RepeatedScalarFieldContainer[int]
    size: _containers.RepeatedScalarFieldContainer[int]
    scale: int
    after_edit: int
    page_token: str
    def __init__(self, run_uri: _Optional[str] = ..., layer: _Optional[str] = ..., offset: _Optional[_Iterable[int]] = ..., size: _Optional[_Iterable[int]] = ..., scale: _Optional[int] = ..., after_edit: _Optional[int] = ..., page_token: _Optional[str] = ...) -> None: ...

class GetCutoutResponse(_message.Message):
    __slots__ = ("page",)
    PAGE_FIELD_NUMBER: _ClassVar[int]
    page: _pages_pb2.CutoutPage
    def __init__(self, page: _Optional[_Union[_pages_pb2.CutoutPage, _Mapping]] = ...) -> None: ...

class GetSegmentAtRequest(_message.Message):
    __slots__ = ("run_uri", "point", "units", "after_edit")
    RUN_URI_FIELD_NUMBER: _ClassVar[int]
    POINT_FIELD_NUMBER: _ClassVar[int]
    UNITS_FIELD_NUMBER: _ClassVar[int]
    AFTER_EDIT_FIELD_NUMBER: _ClassVar[int]
    run_uri: str
    point: _agglomerator_pb2.Point
    units: str
    after_edit: int
    def __init__(self, run_uri: _Optional[str] = ..., point: _Optional[_Union[_agglomerator_pb2.Point, _Mapping]] = ..., units: _Optional[str] = ..., after_edit: _Optional[int] = ...) -> None: ...

class GetSegmentAtResponse(_message.Message):
    __slots__ = ("segment_id", "supervoxel_id", "edit_id")
    SEGMENT_ID_FIELD_NUMBER: _ClassVar[int]
    SUPERVOXEL_ID_FIELD_NUMBER: _ClassVar[int]
    EDIT_ID_FIELD_NUMBER: _ClassVar[int]
    segment_id: int
    supervoxel_id: int
    edit_id: int
    def __init__(self, segment_id: _Optional[int] = ..., supervoxel_id: _Optional[int] = ..., edit_id: _Optional[int] = ...) -> None: ...

class GetMeshRequest(_message.Message):
    __slots__ = ("run_uri", "cell_id", "page_token")
    RUN_URI_FIELD_NUMBER: _ClassVar[int]
    CELL_ID_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    run_uri: str
    cell_id: int
    page_token: str
    def __init__(self, run_uri: _Optional[str] = ..., cell_id: _Optional[int] = ..., page_token: _Optional[str] = ...) -> None: ...

class GetMeshResponse(_message.Message):
    __slots__ = ("page",)
    PAGE_FIELD_NUMBER: _ClassVar[int]
    page: _pages_pb2.FilePage
    def __init__(self, page: _Optional[_Union[_pages_pb2.FilePage, _Mapping]] = ...) -> None: ...

class GetSkeletonRequest(_message.Message):
    __slots__ = ("run_uri", "cell_id", "page_token")
    RUN_URI_FIELD_NUMBER: _ClassVar[int]
    CELL_ID_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    run_uri: str
    cell_id: int
    page_token: str
    def __init__(self, run_uri: _Optional[str] = ..., cell_id: _Optional[int] = ..., page_token: _Optional[str] = ...) -> None: ...

class GetSkeletonResponse(_message.Message):
    __slots__ = ("page",)
    PAGE_FIELD_NUMBER: _ClassVar[int]
    page: _pages_pb2.FilePage
    def __init__(self, page: _Optional[_Union[_pages_pb2.FilePage, _Mapping]] = ...) -> None: ...

class GetReportRequest(_message.Message):
    __slots__ = ("run_uri", "page_token")
    RUN_URI_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    run_uri: str
    page_token: str
    def __init__(self, run_uri: _Optional[str] = ..., page_token: _Optional[str] = ...) -> None: ...

class GetReportResponse(_message.Message):
    __slots__ = ("page",)
    PAGE_FIELD_NUMBER: _ClassVar[int]
    page: _pages_pb2.FilePage
    def __init__(self, page: _Optional[_Union[_pages_pb2.FilePage, _Mapping]] = ...) -> None: ...
