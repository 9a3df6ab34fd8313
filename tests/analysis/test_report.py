from zfit_sphharm.analysis.report import file_stem


def test_any_names_give_distinct_safe_stems():
    stems = []
    for region in ("SR", "sr", "../SR", "S/R", "S:R", "μ+", "e+", "控制", "信号", "x" * 300, "x" * 301):
        stems.append(file_stem("response", region, taken=stems))
    assert stems[:9] == [f"response{end}" for end in ("_SR", "_sr_2", "__SR", "_S_R", "_S_R_2", "__+", "_e+", "", "_2")]
    assert len(set(stems)) == len(stems)
    assert max(map(len, stems)) < 110
