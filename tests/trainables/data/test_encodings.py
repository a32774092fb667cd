import pytest

from thalweg.errors import InputError
from thalweg.trainables.data.text_files import read_text

# ruff: noqa: RUF001


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1251", "кошка, да"),
        ("koi8_r", "собака"),
        ("cp866", "собака"),
        ("shift_jis", "日本語, 英語"),
        ("gbk", "学习率"),
        ("euc_kr", "고양이"),
        ("cp1253", "γάτα"),
        ("cp1250", "żółć, mały"),
        ("cp1256", "قطة"),
    ],
)
def test_another_alphabet_is_refused_by_name_unless_it_is_in_a_comment(tmp_path, encoding, text):
    (path := tmp_path / "space.yaml").write_bytes(f"word: [{text}]\n".encode(encoding))
    with pytest.raises(InputError, match="neither UTF-8 nor Windows-1252"):
        read_text(path)
    path.write_bytes(f"word: [a]  # {text}\n".encode(encoding))
    assert read_text(path).startswith("word: [a]")


@pytest.mark.parametrize("text", ["Größe", "déjà à côté", "ação", "5 € 20 °C 3 µm m²", "“año” – ¿qué?", "cœur, été"])
def test_western_text_is_read_and_the_user_is_told(tmp_path, capsys, text):
    (path := tmp_path / "table.csv").write_bytes(text.encode("cp1252"))
    assert read_text(path) == text and "read as Windows-1252" in capsys.readouterr().err
