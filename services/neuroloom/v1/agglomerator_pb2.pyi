import datetime

from google.protobuf import timestamp_pb2 as _timestamp_pb2
from neuroloom.v1 import common_pb2 as _common_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class AgglomerateSettings(_message.Message):
    __slots__ = ("mode", "score", "threshold", "min_volume_nm3", "join_confidence", "resegment", "flood_model", "doubtful_score", "ensemble", "ensemble_share", "somata", "min_nucleus_nm3", "min_typed_nm3", "subcompartments", "subcompartment_model", "leaf_voxels")
    MODE_FIELD_NUMBER: _ClassVar[int]
    SCORE_FIELD_NUMBER: _ClassVar[int]
    THRESHOLD_FIELD_NUMBER: _ClassVar[int]
    MIN_VOLUME_NM3_FIELD_NUMBER: _ClassVar[int]
    JOIN_CONFIDENCE_FIELD_NUMBER: _ClassVar[int]
    RESEGMENT_FIELD_NUMBER: _ClassVar[int]
    FLOOD_MODEL_FIELD_NUMBER: _ClassVar[int]
    DOUBTFUL_SCORE_FIELD_NUMBER: _ClassVar[int]
    ENSEMBLE_FIELD_NUMBER: _ClassVar[int]
    ENSEMBLE_SHARE_FIELD_NUMBER: _ClassVar[int]
    SOMATA_FIELD_NUMBER: _ClassVar[int]
    MIN_NUCLEUS_NM3_FIELD_NUMBER: _ClassVar[int]
    MIN_TYPED_NM3_FIELD_NUMBER: _ClassVar[int]
    SUBCOMPARTMENTS_FIELD_NUMBER: _ClassVar[int]
    SUBCOMPARTMENT_MODEL_FIELD_NUMBER: _ClassVar[int]
    LEAF_VOXELS_FIELD_NUMBER: _ClassVar[int]
    mode: str
    score: str
    threshold: float
    min_volume_nm3: float
    join_confidence: float
    resegment: str
    flood_model: str
    doubtful_score: float
    ensemble: _containers.RepeatedScalarFieldContainer[str]
    ensemble_share: float
    somata: str
    min_nucleus_nm3: float
    min_typed_nm3: float
    subcompartments: bool
    subcompartment_model: str
    leaf_voxels: int
    def __init__(self, mode: _Optional[str] = ..., score: _Optional[str] = ..., threshold: _Optional[float] = ..., min_volume_nm3: _Optional[float] = ..., join_confidence: _Optional[float] = ..., resegment: _Optional[str] = ..., flood_model: _Optional[str] = ..., doubtful_score: _Optional[float] = ..., ensemble: _Optional[_Iterable[str]] = ..., ensemble_share: _Optional[float] = ..., somata: _Optional[str] = ..., min_nucleus_nm3: _Optional[float] = ..., min_typed_nm3: _Optional[float] = ..., subcompartments: _Optional[bool] = ..., subcompartment_model: _Optional[str] = ..., leaf_voxels: _Optional[int] = ...) -> None: ...

class AgglomerateRequest(_message.Message):
    __slots__ = ("run_uri", "settings")
    RUN_URI_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    run_uri: str
    settings: AgglomerateSettings
    def __init__(self, run_uri: _Optional[str] = ..., settings: _Optional[_Union[AgglomerateSettings, _Mapping]] = ...) -> None: ...

class AgglomerateResponse(_message.Message):
    __slots__ = ("progress", "status")
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    progress: _common_pb2.Progress
    status: _common_pb2.RunStatus
    def __init__(self, progress: _Optional[_Union[_common_pb2.Progress, _Mapping]] = ..., status: _Optional[_Union[_common_pb2.RunStatus, _Mapping]] = ...) -> None: ...

class Point(_message.Message):
    __slots__ = ("x", "y", "z")
    X_FIELD_NUMBER: _ClassVar[int]
    Y_FIELD_NUMBER: _ClassVar[int]
    Z_FIELD_NUMBER: _ClassVar[int]
    x: float
    y: float
    z: float
    def __init__(self, x: _Optional[float] = ..., y: _Optional[float] = ..., z: _Optional[float] = ...) -> None: ...

class Target(_message.Message):
    __slots__ = ("segment_id", "point")
    SEGMENT_ID_FIELD_NUMBER: _ClassVar[int]
    POINT_FIELD_NUMBER: _ClassVar[int]
    segment_id: int
    point: Point
    def __init__(self, segment_id: _Optional[int] = ..., point: _Optional[_Union[Point, _Mapping]] = ...) -> None: ...

class Merge(_message.Message):
    __slots__ = ("first", "second")
    FIRST_FIELD_NUMBER: _ClassVar[int]
    SECOND_FIELD_NUMBER: _ClassVar[int]
    first: Target
    second: Target
    def __init__(self, first: _Optional[_Union[Target, _Mapping]] = ..., second: _Optional[_Union[Target, _Mapping]] = ...) -> None: ...

class Split(_message.Message):
    __slots__ = ("first", "second", "preview")
    FIRST_FIELD_NUMBER: _ClassVar[int]
    SECOND_FIELD_NUMBER: _ClassVar[int]
    PREVIEW_FIELD_NUMBER: _ClassVar[int]
    first: _containers.RepeatedCompositeFieldContainer[Point]
    second: _containers.RepeatedCompositeFieldContainer[Point]
    preview: bool
    def __init__(self, first: _Optional[_Iterable[_Union[Point, _Mapping]]] = ..., second: _Optional[_Iterable[_Union[Point, _Mapping]]] = ..., preview: _Optional[bool] = ...) -> None: ...

class Undo(_message.Message):
    __slots__ = ("edit_id",)
    EDIT_ID_FIELD_NUMBER: _ClassVar[int]
    edit_id: int
    def __init__(self, edit_id: _Optional[int] = ...) -> None: ...

class Mark(_message.Message):
    __slots__ = ("mark", "point", "synapse_id", "suggestion_id")
    MARK_FIELD_NUMBER: _ClassVar[int]
    POINT_FIELD_NUMBER: _ClassVar[int]
    SYNAPSE_ID_FIELD_NUMBER: _ClassVar[int]
    SUGGESTION_ID_FIELD_NUMBER: _ClassVar[int]
    mark: str
    point: Point
    synapse_id: int
    suggestion_id: int
    def __init__(self, mark: _Optional[str] = ..., point: _Optional[_Union[Point, _Mapping]] = ..., synapse_id: _Optional[int] = ..., suggestion_id: _Optional[int] = ...) -> None: ...

class Edit(_message.Message):
    __slots__ = ("edit_id", "kind", "author", "point_nm", "time", "segments", "undoes", "confidence", "values", "mark", "cell_id", "cable_nm", "synapses", "segments_before", "voxels", "token_name")
    class ValuesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    EDIT_ID_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    AUTHOR_FIELD_NUMBER: _ClassVar[int]
    POINT_NM_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    UNDOES_FIELD_NUMBER: _ClassVar[int]
    CONFIDENCE_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    MARK_FIELD_NUMBER: _ClassVar[int]
    CELL_ID_FIELD_NUMBER: _ClassVar[int]
    CABLE_NM_FIELD_NUMBER: _ClassVar[int]
    SYNAPSES_FIELD_NUMBER: _ClassVar[int]
    SEGMENTS_BEFORE_FIELD_NUMBER: _ClassVar[int]
    VOXELS_FIELD_NUMBER: _ClassVar[int]
    TOKEN_NAME_FIELD_NUMBER: _ClassVar[int]
    edit_id: int
    kind: str
    author: str
    point_nm: Point
    time: _timestamp_pb2.Timestamp
    segments: _containers.RepeatedScalarFieldContainer[int]
    undoes: int
    confidence: float
    values: _containers.ScalarMap[str, float]
    mark: str
    cell_id: int
    cable_nm: float
    synapses: int
    segments_before: _containers.RepeatedScalarFieldContainer[int]
    voxels: _containers.RepeatedScalarFieldContainer[int]
    token_name: str
    def __init__(self, edit_id: _Optional[int] = ..., kind: _Optional[str] = ..., author: _Optional[str] = ..., point_nm: _Optional[_Union[Point, _Mapping]] = ..., time: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., segments: _Optional[_Iterable[int]] = ..., undoes: _Optional[int] = ..., confidence: _Optional[float] = ..., values: _Optional[_Mapping[str, float]] = ..., mark: _Optional[str] = ..., cell_id: _Optional[int] = ..., cable_nm: _Optional[float] = ..., synapses: _Optional[int] = ..., segments_before: _Optional[_Iterable[int]] = ..., voxels: _Optional[_Iterable[int]] = ..., token_name: _Optional[str] = ...) -> None: ...

class EditSegmentsRequest(_message.Message):
    __slots__ = ("run_uri", "author", "merge", "split", "undo", "mark", "units", "defer", "seen")
    RUN_URI_FIELD_NUMBER: _ClassVar[int]
    AUTHOR_FIELD_NUMBER: _ClassVar[int]
    MERGE_FIELD_NUMBER: _ClassVar[int]
    SPLIT_FIELD_NUMBER: _ClassVar[int]
    UNDO_FIELD_NUMBER: _ClassVar[int]
    MARK_FIELD_NUMBER: _ClassVar[int]
    UNITS_FIELD_NUMBER: _ClassVar[int]
    DEFER_FIELD_NUMBER: _ClassVar[int]
    SEEN_FIELD_NUMBER: _ClassVar[int]
    run_uri: str
    author: str
    merge: Merge
    split: Split
    undo: Undo
    mark: Mark
    units: str
    defer: bool
    seen: int
    def __init__(self, run_uri: _Optional[str] = ..., author: _Optional[str] = ..., merge: _Optional[_Union[Merge, _Mapping]] = ..., split: _Optional[_Union[Split, _Mapping]] = ..., undo: _Optional[_Union[Undo, _Mapping]] = ..., mark: _Optional[_Union[Mark, _Mapping]] = ..., units: _Optional[str] = ..., defer: _Optional[bool] = ..., seen: _Optional[int] = ...) -> None: ...

class EditSegmentsResponse(_message.Message):
    __slots__ = ("progress", "edit")
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    EDIT_FIELD_NUMBER: _ClassVar[int]
    progress: _common_pb2.Progress
    edit: Edit
    def __init__(self, progress: _Optional[_Union[_common_pb2.Progress, _Mapping]] = ..., edit: _Optional[_Union[Edit, _Mapping]] = ...) -> None: ...

class ApplyEditsRequest(_message.Message):
    __slots__ = ("run_uri",)
    RUN_URI_FIELD_NUMBER: _ClassVar[int]
    run_uri: str
    def __init__(self, run_uri: _Optional[str] = ...) -> None: ...

class ApplyEditsResponse(_message.Message):
    __slots__ = ("progress", "status")
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    progress: _common_pb2.Progress
    status: _common_pb2.RunStatus
    def __init__(self, progress: _Optional[_Union[_common_pb2.Progress, _Mapping]] = ..., status: _Optional[_Union[_common_pb2.RunStatus, _Mapping]] = ...) -> None: ...

class ReplayEditsRequest(_message.Message):
    __slots__ = ("run_uri", "old_run_uri", "defer")
    RUN_URI_FIELD_NUMBER: _ClassVar[int]
    OLD_RUN_URI_FIELD_NUMBER: _ClassVar[int]
    DEFER_FIELD_NUMBER: _ClassVar[int]
    run_uri: str
    old_run_uri: str
    defer: bool
    def __init__(self, run_uri: _Optional[str] = ..., old_run_uri: _Optional[str] = ..., defer: _Optional[bool] = ...) -> None: ...

class ReplayEditsResponse(_message.Message):
    __slots__ = ("progress", "part")
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    PART_FIELD_NUMBER: _ClassVar[int]
    progress: _common_pb2.Progress
    part: _common_pb2.FilePart
    def __init__(self, progress: _Optional[_Union[_common_pb2.Progress, _Mapping]] = ..., part: _Optional[_Union[_common_pb2.FilePart, _Mapping]] = ...) -> None: ...

class ListEditsRequest(_message.Message):
    __slots__ = ("run_uri", "after_edit")
    RUN_URI_FIELD_NUMBER: _ClassVar[int]
    AFTER_EDIT_FIELD_NUMBER: _ClassVar[int]
    run_uri: str
    after_edit: int
    def __init__(self, run_uri: _Optional[str] = ..., after_edit: _Optional[int] = ...) -> None: ...

class ListEditsResponse(_message.Message):
    __slots__ = ("edits",)
    EDITS_FIELD_NUMBER: _ClassVar[int]
    edits: _containers.RepeatedCompositeFieldContainer[Edit]
    def __init__(self, edits: _Optional[_Iterable[_Union[Edit, _Mapping]]] = ...) -> None: ...
