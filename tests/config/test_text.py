from shapedecon.config.loading import load_config


def test_a_configuration_pasted_with_no_break_spaces(tmp_path):
    (tmp_path / "a.yaml").write_text("input:\n\xa0 noise:\xa02.5\n  catalog: a\xa0b.cat\n", "utf-8")
    config = load_config(tmp_path / "a.yaml").input
    assert config.noise == 2.5 and config.catalog.endswith("a\xa0b.cat")
