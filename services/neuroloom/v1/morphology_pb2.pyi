from neuroloom.v1 import common_pb2 as _common_pb2
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class MorphologySettings(_message.Message):
    __slots__ = ("voxel_nm", "min_volume_nm3", "mesh_error_nm", "skeleton_margin_nm", "soma_radius_nm")
    VOXEL_NM_FIELD_NUMBER: _ClassVar[int]
    MIN_VOLUME_NM3_FIELD_NUMBER: _ClassVar[int]
    MESH_ERROR_NM_FIELD_NUMBER: _ClassVar[int]
    SKELETON_MARGIN_NM_FIELD_NUMBER: _ClassVar[int]
    SOMA_RADIUS_NM_FIELD_NUMBER: _ClassVar[int]
    voxel_nm: float
    min_volume_nm3: float
    mesh_error_nm: float
    skeleton_margin_nm: float
    soma_radius_nm: float
    def __init__(self, voxel_nm: _Optional[float] = ..., min_volume_nm3: _Optional[float] = ..., mesh_error_nm: _Optional[float] = ..., skeleton_margin_nm: _Optional[float] = ..., soma_radius_nm: _Optional[float] = ...) -> None: ...

class TraceCellsRequest(_message.Message):
    __slots__ = ("run_uri", "settings")
    RUN_URI_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    run_uri: str
    settings: MorphologySettings
    def __init__(self, run_uri: _Optional[str] = ..., settings: _Optional[_Union[MorphologySettings, _Mapping]] = ...) -> None: ...

class TraceCellsResponse(_message.Message):
    __slots__ = ("progress", "status")
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    progress: _common_pb2.Progress
    status: _common_pb2.RunStatus
    def __init__(self, progress: _Optional[_Union[_common_pb2.Progress, _Mapping]] = ..., status: _Optional[_Union[_common_pb2.RunStatus, _Mapping]] = ...) -> None: ...
