from neuroloom.v1 import common_pb2 as _common_pb2
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class SegmentSettings(_message.Message):
    __slots__ = ("model", "interior_threshold", "seed_spacing_nm")
    MODEL_FIELD_NUMBER: _ClassVar[int]
    INTERIOR_THRESHOLD_FIELD_NUMBER: _ClassVar[int]
    SEED_SPACING_NM_FIELD_NUMBER: _ClassVar[int]
    model: str
    interior_threshold: float
    seed_spacing_nm: float
    def __init__(self, model: _Optional[str] = ..., interior_threshold: _Optional[float] = ..., seed_spacing_nm: _Optional[float] = ...) -> None: ...

class SegmentRequest(_message.Message):
    __slots__ = ("run_uri", "settings")
    RUN_URI_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    run_uri: str
    settings: SegmentSettings
    def __init__(self, run_uri: _Optional[str] = ..., settings: _Optional[_Union[SegmentSettings, _Mapping]] = ...) -> None: ...

class SegmentResponse(_message.Message):
    __slots__ = ("progress", "status")
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    progress: _common_pb2.Progress
    status: _common_pb2.RunStatus
    def __init__(self, progress: _Optional[_Union[_common_pb2.Progress, _Mapping]] = ..., status: _Optional[_Union[_common_pb2.RunStatus, _Mapping]] = ...) -> None: ...

class TrainSegmenterRequest(_message.Message):
    __slots__ = ("training",)
    TRAINING_FIELD_NUMBER: _ClassVar[int]
    training: _common_pb2.Training
    def __init__(self, training: _Optional[_Union[_common_pb2.Training, _Mapping]] = ...) -> None: ...

class TrainSegmenterResponse(_message.Message):
    __slots__ = ("progress", "card")
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    CARD_FIELD_NUMBER: _ClassVar[int]
    progress: _common_pb2.Progress
    card: _common_pb2.ModelCard
    def __init__(self, progress: _Optional[_Union[_common_pb2.Progress, _Mapping]] = ..., card: _Optional[_Union[_common_pb2.ModelCard, _Mapping]] = ...) -> None: ...
