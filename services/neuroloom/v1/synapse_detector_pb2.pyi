from neuroloom.v1 import common_pb2 as _common_pb2
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class SynapsesSettings(_message.Message):
    __slots__ = ("model", "site_threshold", "max_gap_nm", "min_volume_nm3", "min_score", "duplicate_distance_nm")
    MODEL_FIELD_NUMBER: _ClassVar[int]
    SITE_THRESHOLD_FIELD_NUMBER: _ClassVar[int]
    MAX_GAP_NM_FIELD_NUMBER: _ClassVar[int]
    MIN_VOLUME_NM3_FIELD_NUMBER: _ClassVar[int]
    MIN_SCORE_FIELD_NUMBER: _ClassVar[int]
    DUPLICATE_DISTANCE_NM_FIELD_NUMBER: _ClassVar[int]
    model: str
    site_threshold: float
    max_gap_nm: float
    min_volume_nm3: float
    min_score: float
    duplicate_distance_nm: float
    def __init__(self, model: _Optional[str] = ..., site_threshold: _Optional[float] = ..., max_gap_nm: _Optional[float] = ..., min_volume_nm3: _Optional[float] = ..., min_score: _Optional[float] = ..., duplicate_distance_nm: _Optional[float] = ...) -> None: ...

class DetectSynapsesRequest(_message.Message):
    __slots__ = ("run_uri", "settings")
    RUN_URI_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    run_uri: str
    settings: SynapsesSettings
    def __init__(self, run_uri: _Optional[str] = ..., settings: _Optional[_Union[SynapsesSettings, _Mapping]] = ...) -> None: ...

class DetectSynapsesResponse(_message.Message):
    __slots__ = ("progress", "status")
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    progress: _common_pb2.Progress
    status: _common_pb2.RunStatus
    def __init__(self, progress: _Optional[_Union[_common_pb2.Progress, _Mapping]] = ..., status: _Optional[_Union[_common_pb2.RunStatus, _Mapping]] = ...) -> None: ...

class TrainSynapsesRequest(_message.Message):
    __slots__ = ("training", "synapses_uri", "annotated_uri")
    TRAINING_FIELD_NUMBER: _ClassVar[int]
    SYNAPSES_URI_FIELD_NUMBER: _ClassVar[int]
    ANNOTATED_URI_FIELD_NUMBER: _ClassVar[int]
    training: _common_pb2.Training
    synapses_uri: str
    annotated_uri: str
    def __init__(self, training: _Optional[_Union[_common_pb2.Training, _Mapping]] = ..., synapses_uri: _Optional[str] = ..., annotated_uri: _Optional[str] = ...) -> None: ...

class TrainSynapsesResponse(_message.Message):
    __slots__ = ("progress", "card")
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    CARD_FIELD_NUMBER: _ClassVar[int]
    progress: _common_pb2.Progress
    card: _common_pb2.ModelCard
    def __init__(self, progress: _Optional[_Union[_common_pb2.Progress, _Mapping]] = ..., card: _Optional[_Union[_common_pb2.ModelCard, _Mapping]] = ...) -> None: ...
