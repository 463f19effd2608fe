from neuroloom.v1 import common_pb2 as _common_pb2
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class AlignSettings(_message.Message):
    __slots__ = ("max_rotation_deg", "min_correlation")
    MAX_ROTATION_DEG_FIELD_NUMBER: _ClassVar[int]
    MIN_CORRELATION_FIELD_NUMBER: _ClassVar[int]
    max_rotation_deg: float
    min_correlation: float
    def __init__(self, max_rotation_deg: _Optional[float] = ..., min_correlation: _Optional[float] = ...) -> None: ...

class AlignRequest(_message.Message):
    __slots__ = ("run_uri", "settings", "inputs")
    RUN_URI_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    run_uri: str
    settings: AlignSettings
    inputs: _common_pb2.Inputs
    def __init__(self, run_uri: _Optional[str] = ..., settings: _Optional[_Union[AlignSettings, _Mapping]] = ..., inputs: _Optional[_Union[_common_pb2.Inputs, _Mapping]] = ...) -> None: ...

class AlignResponse(_message.Message):
    __slots__ = ("progress", "status")
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    progress: _common_pb2.Progress
    status: _common_pb2.RunStatus
    def __init__(self, progress: _Optional[_Union[_common_pb2.Progress, _Mapping]] = ..., status: _Optional[_Union[_common_pb2.RunStatus, _Mapping]] = ...) -> None: ...
