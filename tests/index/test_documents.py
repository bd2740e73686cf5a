from hypothesis import given
from hypothesis import strategies as st

from sidecar.index.documents.documents import DocumentPacker, Page
from sidecar.query.ranking import Hit

_versions = st.lists(st.tuples(st.integers(0, 2), st.integers(0, 40)), unique=True, min_size=1)


@given(_versions, st.integers(1, 9))
def test_pages_in_any_order_leave_each_version_with_its_own_document(versions, page_size):
    documents = DocumentPacker().finish()
    for start in range(0, len(versions), page_size):
        for shard in range(3):
            if seq_nos := [seq_no for own, seq_no in versions[start : start + page_size] if own == shard]:
                page = Page(seq_nos, [b"%d\0%d" % (shard, seq_no) for seq_no in seq_nos], 0)
                documents = documents.with_page(shard, page)
    frames = documents.frames_of([Hit("index", *version, b"1") for version in [*versions, (1, 41)]])
    *shown, absent = documents.shown(frames, 1 << 20)
    assert [(int(each.before), int(each.after)) for each in shown] == versions
    assert absent is None
