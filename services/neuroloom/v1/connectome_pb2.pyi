from neuroloom.v1 import common_pb2 as _common_pb2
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
    __slots__ = ("run_uri", "sql", "after_edit")
    RUN_URI_FIELD_NUMBER: _ClassVar[int]
    SQL_FIELD_NUMBER: _ClassVar[int]
    AFTER_EDIT_FIELD_NUMBER: _ClassVar[int]
    run_uri: str
    sql: str
    after_edit: int
    def __init__(self, run_uri: _Optional[str] = ..., sql: _Optional[str] = ..., after_edit: _Optional[int] = ...) -> None: ...

class QueryResponse(_message.Message):
    __slots__ = ("progress", "part")
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    PART_FIELD_NUMBER: _ClassVar[int]
    progress: _common_pb2.Progress
    part: _common_pb2.FilePart
    def __init__(self, progress: _Optional[_Union[_common_pb2.Progress, _Mapping]] = ..., part: _Optional[_Union[_common_pb2.FilePart, _Mapping]] = ...) -> None: ...
