from math import nan

import pytest
from numpy.testing import assert_allclose

# For each language: its code page, the header, a reply, a loss and the summary.
LANGUAGES = {
    "English": (
        "cp437",
        "Pinging 192.0.2.7 with 32 bytes of data:",
        "Reply from 192.0.2.7: bytes=32 time=44ms TTL=54",
        "Reply from 192.0.2.1: Destination host unreachable.",
        "Ping statistics for 192.0.2.7:\n    Packets: Sent = 3, Received = 3, Lost = 0 (0% loss),\n"
        "Approximate round trip times in milli-seconds:\n    Minimum = 44ms, Maximum = 44ms, Average = 44ms\n"
        "Control-C\n^C",
    ),
    "IPv6": (
        "cp437",
        "Pinging a [2001:db8::7] with 32 bytes of data:",
        "Reply from 2001:db8::7: time=44ms ",
        "Request timed out.",
        "Ping statistics for 2001:db8::7:",
    ),
    "German": (
        "cp850",
        "Ping wird ausgeführt für 192.0.2.7 mit 32 Bytes Daten:",
        "Antwort von 192.0.2.7: Bytes=32 Zeit=44ms TTL=54",
        "Zeitüberschreitung der Anforderung.",
        "Ping-Statistik für 192.0.2.7:\n    Pakete: Gesendet = 3, Empfangen = 1, Verloren = 2\n    (66% Verlust),\n"
        "Ca. Zeitangaben in Millisek.:\n    Minimum = 44ms, Maximum = 44ms, Mittelwert = 44ms",
    ),
    "French": (
        "cp850",
        "Envoi d'une requête 'Ping'  192.0.2.7 avec 32 octets de données\xa0:",
        "Réponse de 192.0.2.7\xa0: octets=32 temps=44 ms TTL=54",
        "Délai d'attente de la demande dépassé.",
        "Statistiques Ping pour 192.0.2.7:",
    ),
    "Russian": (
        "cp866",
        "Обмен пакетами с 192.0.2.7 по с 32 байтами данных:",
        "Ответ от 192.0.2.7: число байт=32 время=44мс TTL=54",
        "Превышен интервал ожидания для запроса.",
        "Статистика Ping для 192.0.2.7:\n    Пакетов: отправлено = 3, получено = 1, потеряно = 2\n    (66% потерь)",
    ),
    "Chinese": (
        "gbk",
        "正在 Ping 192.0.2.7 具有 32 字节的数据:",
        "来自 192.0.2.7 的回复: 字节=32 时间=44ms TTL=54",
        "请求超时。",
        "192.0.2.7 的 Ping 统计信息:\n    数据包: 已发送 = 3，已接收 = 1，丢失 = 2 (66% 丢失)，",
    ),
    "Japanese": (
        "cp932",
        "192.0.2.7 に ping を送信しています 32 バイトのデータ:",
        "192.0.2.7 からの応答: バイト数 =32 時間 =44ms TTL=54",
        "要求がタイムアウトしました。",
        "192.0.2.7 の ping 統計:",
    ),
}


@pytest.mark.parametrize("is_powershell", [False, True])
@pytest.mark.parametrize("language", LANGUAGES)
def test_a_log_is_read_in_any_language(read, language, is_powershell):
    code_page, header, reply, loss, summary = LANGUAGES[language]
    text = f"\n{header}\n{loss}\n{reply}\n{loss}\n\n{summary}\n".replace("\n", "\r\n")
    trace = read(text, "utf-16" if is_powershell else code_page)
    assert_allclose(trace.delays, [nan, 0.022, nan])
    assert_allclose(trace.times, [0, 1, 2])


def test_a_round_trip_below_the_resolution_is_half_a_millisecond(read):
    trace = read("Reply from 192.0.2.7: bytes=32 time<1ms TTL=128\n")
    assert_allclose(trace.delays, [0.00025])
    assert "0.5 ms" in trace.notes[0]


def test_times_that_powershell_put_before_the_lines_are_used(read):
    reply = "Reply from 192.0.2.7: bytes=32 time=44ms TTL=54"
    lines = {"12:59:58": reply, "12:59:59": reply, "1:00:04": "Request timed out.", "1:00:05": reply, "1:00:06": reply}
    trace = read("".join(f"5/6/2031 {time} PM - {line}\n" for time, line in lines.items()))
    assert_allclose(trace.times, [0, 1, 2, 7, 8])
    assert_allclose(trace.delays, [0.022, 0.022, nan, 0.022, 0.022])


def test_the_probe_that_ctrl_c_interrupted_is_lost(read):
    _, header, reply, loss, summary = LANGUAGES["German"]
    assert_allclose(read(f"{header}\n{loss}\n{reply}\n{summary}\nSTRG-C\n^C").delays, [nan, 0.022, nan])


def test_ping_goes_on_after_the_summary_of_ctrl_break(read):
    _, header, reply, loss, summary = LANGUAGES["German"]
    trace = read(f"{header}\n{loss}\n{reply}\n{loss}\n{summary}\nSTRG-UNTBR\n{loss}\n{reply}\n")
    assert_allclose(trace.delays, [nan, 0.022, nan, nan, 0.022])


def test_losses_that_no_summary_confirms_are_shown(read):
    _, _, reply, loss, _ = LANGUAGES["French"]
    trace = read(f"{loss}\n{reply}\n{loss}\n")
    assert_allclose(trace.delays, [nan, 0.022, nan])
    assert trace.notes[0] == f"Read as a loss, in 2 lines: {loss}"
