"""Which values of a request are queries: rows and pairs, `fields`, and `ignore`."""

import base64
import io
import textwrap

import numpy as np
import pandas
import pytest
from PIL import Image
from serving_support import (
    CSV,
    FORM,
    KEY,
    Verbatim,
    as_json,
    b64,
    event,
    get,
    image_part,
    multipart,
    nudged,
    part,
    picture,
    png,
    read,
    review,
    send,
    tensor,
    v2,
    web_safe,
)

from blacklight import ConfigError, Detector, InvalidQuery, get_featurizer
from blacklight.serving import BlacklightMiddleware

A, B, C, D = "the first text", "the second text", "the third text", "the fourth text"
ROWS = [{"p": A, "h": B}, {"p": C, "h": D}]


class PlainTexts(Verbatim):
    takes_text = True


class Rows(Verbatim):
    takes_rows = True


def pixels(image, name):
    return tensor([1, *image.shape], "UINT8", image.ravel().tolist(), name=name)


@pytest.mark.parametrize(
    ("request_", "queries"),
    [
        (as_json({"inputs": [A, B]}), [A, B]),
        (as_json({"inputs": [A, B], "truncate": True}), [(A, B)]),
        (as_json({"inputs": [[A, B], [C]]}), [(A, B), C]),
        (as_json({"inputs": ROWS[0]}), ROWS[:1]),
        (as_json(ROWS[0] | {"user": "Some One", "at": "2026-01-01T00:00:00Z"}), ROWS[:1]),
        (as_json({"instances": ROWS}), ROWS),
        (as_json({"at": "2026-01-01 10:00:00", "text": A}), [A]),
        (as_json({"text": A, "tags": [], "metadata": {"source": "web", "try": 2}}), [A]),
        (as_json({"id": "a/1", "text": A}), [{"id": "a/1", "text": A}]),
        (as_json({"instances": [{"p": [A, C], "h": [B, D]}]}), ROWS),
        (as_json({"inputs": {"id": [1, 2], "p": [A, C], "h": [B, D], "stars": [4, 5]}}), ROWS),
        (as_json({"dataframe_records": ROWS}), ROWS),
        (as_json({"dataframe_split": {"columns": ["p", "h"], "data": [[A, B], [C, D]]}}), ROWS),
        (as_json({"dataframe_split": {"data": [[A], [B]]}}), [A, B]),
        (v2(tensor([2], "BYTES", [A, C], name="p"), tensor([2, 1], "BYTES", [B, D], name="h")), ROWS),
        (v2(tensor([1, 2], "BYTES", [A, B])), [(A, B)]),
        (multipart(part("p", A.encode()), part("h", B.encode()), part("top_k", b"3")), ROWS[:1]),
        ((f'id,p,h\nu-1,{A},{B}\n\nu-2,"{C}",{D}'.encode(), CSV), ROWS),
        ((f"n,q\n1,42\n2,{A}\n".encode(), CSV), ["42", A]),
        ((f"{A} has no header\n{B}".encode(), CSV), [f"{A} has no header", B]),
        (as_json({"query": A, "texts": [B, C], "raw_scores": False}), [B, C, A]),
        (as_json({"messages": [{"role": "system", "content": A}, {"role": "user", "content": B}]}), [A, B]),
        (as_json({"text": "fine", "other": A}), [{"text": "fine", "other": A}]),
        (as_json({"domain": "example.com"}), ["example.com"]),
        (as_json({"text": A, "x": "not-a-good-film"}), [{"text": A, "x": "not-a-good-film"}]),
        (as_json({"inputs": A, "parameters": {"candidate_labels": ["film", B * 9]}}), [A, B * 9]),
    ],
    ids=range(26),
)
def test_a_pair_or_a_row_of_texts_is_one_query(request_, queries):
    assert read(*request_) == queries


@pytest.mark.parametrize(
    "build",
    [
        lambda text, junk: {"text": text, "other": junk},
        lambda text, junk: {"text_pair": junk, "text": text + " \u200b" * 3000},
        lambda text, junk: {"instances": [{"text": text} | dict(enumerate(textwrap.wrap(junk, 30)[:60]))]},
        lambda text, junk: {"inputs": [text, junk], "truncate": True},
    ],
)
def test_fresh_words_that_the_server_drops_do_not_hide_a_text(guarded, build):
    url = guarded("imdb")
    statuses = []
    for seed in range(5):
        junk = " ".join(review(100 + 10 * seed + part) for part in range(10))
        statuses.append(send(url, *as_json(build(f"{review(1)[:143]} w{seed}", junk))).status)
    assert statuses == [200, 403, 403, 403, 403]


@pytest.mark.parametrize(
    "build",
    [
        lambda fixed, varying: {"inputs": {"text": fixed, "text_pair": varying}},
        lambda fixed, varying: {"inputs": {"text": varying, "text_pair": fixed}},
        lambda fixed, varying: {"inputs": [[fixed, "a longer text that ends in " + varying]]},
        lambda fixed, varying: {"dataframe_records": [{"title": varying, "body": fixed}]},
    ],
)
def test_a_fixed_half_with_three_varying_words_is_flagged(guarded, build):
    detector = Detector.from_preset("imdb")
    url = guarded(detector)
    statuses = [send(url, *as_json(build(review(1), review(seed)[:17]))).status for seed in range(2, 32)]
    assert (statuses[0], set(statuses[20:]), len(detector)) == (200, {403}, 30)


def test_texts_that_the_operator_names_stay_one_query():
    row = {"p": review(1)[:60], "h": review(2)}
    assert read(*as_json(row)) == list(row.values())
    assert read(*as_json(row), fields=["p", "h"]) == [row]


def test_the_operator_can_say_that_two_strings_are_a_pair():
    assert read(*as_json({"inputs": [A, B]}), shape=(2,)) == [(A, B)]


def test_a_plug_in_that_takes_no_rows_gets_each_text():
    assert read(*as_json({"instances": [ROWS[0], [C, D]]}), PlainTexts()) == [A, B, C, D]


NAMES, TABLE = list("abcd"), [[1, 2.5, 3, 4], [5, 6.5, 7, 8]]
RECORDS = [dict(zip(NAMES, row, strict=True)) for row in TABLE]
COLUMNS = dict(zip(NAMES, np.transpose(TABLE).tolist(), strict=True))


@pytest.mark.parametrize(
    "request_",
    [
        as_json({"dataframe_split": {"columns": NAMES, "index": [0, 1], "data": TABLE}}),
        as_json({"dataframe_records": RECORDS}),
        as_json({"instances": RECORDS}),
        as_json({"inputs": COLUMNS}),
        v2(*(tensor([2], "FP64", data, name=name) for name, data in COLUMNS.items())),
        (b",a,b,c,d\n0,1,2.5,3,4\n1,5,6.5,7,8\n", CSV),
    ],
    ids=range(6),
)
def test_a_row_of_numbers_is_one_query(request_):
    assert [row.tolist() for row in read(*request_, Verbatim())] == TABLE
    assert read(*request_, Rows()) == RECORDS


@pytest.mark.parametrize("header", [b"", b"0,1,2,3\n"])
def test_a_csv_of_numbers_needs_no_header(header):
    assert [row.tolist() for row in read(header + b"1,2.5,3,4\n5,6.5,7,8", CSV, Verbatim())] == TABLE


@pytest.mark.parametrize(
    "build",
    [
        lambda frame: as_json({"dataframe_split": frame.to_dict("split")}),
        lambda frame: as_json({"dataframe_split": {"data": frame.values.tolist()}}),
        lambda frame: as_json({"dataframe_records": frame[frame.columns[::-1]].to_dict("records")}),
        lambda frame: as_json({"inputs": frame.to_dict("list")}),
        lambda frame: as_json({"instances": frame.values.tolist()}),
        lambda frame: as_json(frame.iloc[0].to_dict()),
        lambda frame: (frame.to_csv().encode(), CSV),
    ],
    ids=range(7),
)
def test_a_table_with_categories_and_missing_values(guarded, build):
    rng = np.random.default_rng(0)
    table = pandas.DataFrame(rng.normal(size=(300, 8)), columns=list("abcdefgh"))
    table["model"] = rng.choice(["an estate", "a van"], 300)
    table.loc[::10, "c"] = np.nan
    detector = Detector(get_featurizer("tabular").fit(table[20:].to_dict("records")), key=KEY)
    detector.check(table.iloc[0].to_dict())
    url = guarded(detector)
    table.loc[0, "a"] += 1e-4
    assert [send(url, *build(rows)).status for rows in (table[10:12], table[:2])] == [200, 403]


def test_a_row_of_numbers_does_not_hide_beside_a_decoy():
    assert [q.tolist() for q in read(*as_json(RECORDS[0] | {"x": TABLE[1]}), Verbatim())] == TABLE[::-1]
    with pytest.raises(InvalidQuery, match="not part of the format"):
        read(*as_json(RECORDS[0] | {"inputs": TABLE[1]}), Verbatim())


def test_a_row_of_categories_does_not_hide_beside_a_decoy():
    row = dict.fromkeys(NAMES, "red")
    assert read(*as_json(row | {"x": TABLE[1]}), Rows())[1] == row
    with pytest.raises(InvalidQuery, match="not part of the format"):
        read(*as_json(row | {"inputs": TABLE[1]}), Rows())


def test_the_attacked_row_of_a_csv_is_found_among_fresh_ones(guarded, model):
    def body(*texts):
        return "\n".join(["text", *texts]).encode(), CSV

    url = guarded("imdb")
    assert send(url, *body(*map(review, range(20)))).status == 200
    assert send(url, *body(*map(review, range(20, 40)), review(7) + " indeed", review(40))).status == 403
    assert len(model.bodies) == 1


@pytest.mark.parametrize(
    ("request_", "featurizer", "cause"),
    [
        ((b"a,b\n1,2,3\n", CSV), "text", "3 cells"),
        ((b"a,a\nx y,z\n", CSV), "text", "same name"),
        ((b'text\n"open\nother', CSV), "text", "quote"),
        ((b'"text\n', CSV), "text", "quote"),
        ((as_json({"inputs": A})[0], CSV), "text", "JSON or as CSV"),
        ((b"p1,p0,p2,p3\n1,2,3,4", CSV), "image", "in order"),
        ((b"PAR1", {"Content-Type": "application/vnd.apache.parquet"}), "image", "Parquet"),
        (as_json({"text": A, "input_ids": [101, 7, 102]}), "text", "takes text"),
        (as_json({"text": A, "meta": {"text": B}}), "text", "--ignore 'json:meta'"),
        (as_json({str(n): [1] for n in range(20_000)}), "text", "members"),
        (as_json({"input": A, "text": "bad"}), "text", "'text'"),
        (as_json({"instances": [{"text": A}, {"n": 1}]}), "text", "no query"),
        (as_json({"input": [{"type": "text", "text": A}, image_part(picture(1))]}), "text", "kind of input"),
        (as_json({"messages": [{"content": A, "prompt": B}]}), "text", "'prompt'"),
        (event(data={"text": A}, text=B), "text", "'text'"),
        (event(data={"text": A}, data_base64=b64(B.encode())), "text", "either"),
    ],
    ids=range(16),
)
def test_what_could_hide_an_input_is_refused(request_, featurizer, cause):
    with pytest.raises(InvalidQuery, match=cause):
        read(*request_, featurizer)


def test_web_safe_base64_with_two_readings_is_refused(guarded):
    def bitmap(image):
        Image.fromarray(image).save(file := io.BytesIO(), "BMP")
        return base64.b64encode(file.getvalue() + bytes(3072 - file.tell() % 3)).decode()

    # Python's decoder skips the dashes and finds one picture. A web-safe one finds another in their place.
    attacked = bitmap(picture(1) // 8)
    both = attacked[:72] + "-" * 4096 + attacked[72:].replace("+", "A").replace("/", "A")
    assert Image.open(io.BytesIO(base64.b64decode(both))).tobytes() != bytes([0xFB, 0xEF, 0xBE]) * 1024
    url = guarded()
    assert "second reading" in send(url, *as_json({"inputs": both})).error
    assert {send(url, *as_json({"inputs": web_safe(png(picture(n)))})).status for n in range(30)} == {200}


REVIEWS = {
    "shop": {"name": "A shop"},
    "reviews": [{"text": A, "by": "Some One"}, {"text": B, "tags": ["x y"]}],
}


@pytest.mark.parametrize(
    ("fields", "request_", "queries"),
    [
        ("$.reviews[*].text", as_json(REVIEWS), [A, B]),
        ("reviews[-1].text", as_json(REVIEWS), [B]),
        ("$..text", as_json(REVIEWS), [A, B]),
        ("$.reviews[?@.by].text", as_json(REVIEWS), [A]),
        ("$[*]", as_json([A, B]), [A, B]),
        ("my text", as_json({"my text": [A, B], "other": C}), [A, B]),
        ("domain", as_json({"domain": "example.com", "other": C}), ["example.com"]),
        (["rows[*].p", "rows[*].h"], as_json({"rows": ROWS}), ROWS),
        ("request", as_json({"request": {"instances": ROWS}, "note": C}), ROWS),
        ("messages", as_json({"messages": [{"role": "user", "content": A}], "stop": ["a b"]}), [A]),
        ("text", event(data={"text": A, "note": B}), [A]),
        ("data.text", event(data={"text": A, "note": B}), [A]),
        ("text", multipart(part("note", B.encode()), part("text", A.encode())), [A]),
        ("text", (b"note=a+b&text=c+d", FORM), ["c d"]),
        ("h", (f"p,h\n{A},{B}".encode(), CSV), [B]),
        ("h", v2(tensor([1], "BYTES", [A], name="p"), tensor([1], "BYTES", [B], name="h")), [B]),
        ("$.inputs[?@.name=='h']", v2(tensor([1], "BYTES", [A]), tensor([1], "BYTES", [B], name="h")), [B]),
    ],
    ids=range(17),
)
def test_fields_say_where_the_queries_are(fields, request_, queries):
    assert read(*request_, fields=fields) == queries


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        (as_json({"other": A}), "no field q"),
        (as_json({"q": 5}), "no query"),
        (as_json({"q": A, "Q": B}), "letter case"),
        (as_json({"q": A, "instances": [B]}), "'instances'"),
        (event(data={"q": A}, q="bad"), "outside its data"),
        (v2(tensor([1], "BYTES", [A]), q="bad"), "outside its inputs"),
        (multipart(part("other", A.encode())), "no query"),
        ((f"text\n{A}".encode(), CSV), "no column q"),
    ],
    ids=range(8),
)
def test_a_request_that_does_not_fit_the_field_is_refused(request_, cause):
    with pytest.raises(InvalidQuery, match=cause):
        read(*request_, fields="q")


def test_a_field_guards_images_and_the_query_string(guarded, model):
    url = guarded(fields="$.items[*].pixels")
    items = [{"pixels": x.tolist(), "sku": "a b"} for x in (picture(1), picture(2), nudged(picture(1)))]
    assert [send(url, *as_json({"items": items[:end]})).status for end in (2, 3)] == [200, 403]
    url = guarded("imdb", fields="text")
    path = "/classify?text=" + review(1).replace(" ", "+").replace("é", "%C3%A9")
    assert [get(url, path + end).status for end in ("", "+indeed", "&data=x")] == [200, 403, 400]


@pytest.mark.parametrize("ignore", ["api_key", "query:api_key", "tensor:api_key"])
@pytest.mark.parametrize(
    "build",
    [
        lambda attacked, decoy: v2(pixels(attacked, "api_key"), pixels(decoy, "x")),
        lambda attacked, decoy: v2(
            tensor([3072], "UINT8", attacked.ravel().tolist(), name="api_key"),
            tensor([3072], "UINT8", decoy.ravel().tolist()),
        ),
        lambda attacked, decoy: as_json({"instances": [{"api_key": attacked.tolist(), "x": decoy.tolist()}]}),
        lambda attacked, decoy: as_json(
            {"inputs": {"api_key": [b64(png(attacked))], "x": [b64(png(decoy))]}}
        ),
    ],
)
def test_the_first_input_is_checked_whatever_its_name(guarded, model, ignore, build):
    url = guarded(ignore=ignore)
    assert send(url, *build(picture(1), picture(2))).status == 200
    assert send(url, *build(nudged(picture(1)), picture(3))).status == 403
    assert len(model.bodies) == 1


def test_an_ignored_first_column_is_passed_over_only_if_it_is_too_little_for_an_input():
    body = f"note,text\nreq-1,{A}\n{B},{C}".encode()
    assert read(body, CSV, ignore="csv:note") == [A, {"note": B, "text": C}]


def test_a_name_is_ignored_in_its_place_alone(guarded):
    url = guarded(ignore=["query:key_1", "tensor:mask", "form:note"])
    assert send(url, png(picture(1)), path="/predict?key_1=secret").status == 200
    assert send(url, *v2(pixels(picture(2), "x"), pixels(nudged(picture(1)), "mask"))).status == 200
    assert send(url, *v2(pixels(picture(3), "x"), pixels(nudged(picture(1)), "key_1"))).status == 403
    assert send(url, *multipart(part("note", b"a b"), part("file", png(picture(4))))).status == 200
    assert "--ignore 'query:note'" in send(url, png(picture(5)), path="/predict?note=a").error


@pytest.mark.parametrize(
    ("name", "request_", "path"),
    [
        ("data", (A.encode(), {}), "/predict?data=b"),
        ("body", multipart(part("body", A.encode()), part("x", B.encode())), "/"),
        ("data", as_json({"instances": [{"x": A, "data": B}]}), "/"),
        ("text_pair", as_json({"inputs": A, "parameters": {"text_pair": B}}), "/"),
        ("_decoded_payload", v2(tensor([1], "BYTES", [A], _decoded_payload=[B])), "/"),
    ],
    ids=range(5),
)
def test_a_name_that_servers_take_as_the_input_is_never_exempt(guarded, model, name, request_, path):
    answer = send(guarded("imdb", ignore=name), *request_, path=path)
    assert (answer.status, model.bodies) == (400, [])
    assert name in answer.error


@pytest.mark.parametrize("headers", [(), ("Content-Type: application/json",)])
def test_a_stray_multipart_field_is_named_with_its_cure(guarded, headers):
    request = multipart(part("file", png(picture(1))), part("top_k", b"3", *headers))
    error = send(guarded(), *request).error
    assert "'top_k'" in error
    assert "--ignore 'form:top_k'" in error
    assert send(guarded(ignore="form:top_k"), *request).status == 200
    assert send(guarded(fields="file"), *request).status == 200


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fields": "$.a["}, "JSONPath"),
        ({"fields": [""]}, "JSONPath"),
        ({"fields": "text", "formats": "raw"}, "no fields"),
        ({"ignore": "query:data"}, "model's input"),
    ],
)
def test_a_wrong_field_or_name_is_an_error_at_start(model, options, cause):
    with pytest.raises(ConfigError, match=cause):
        BlacklightMiddleware(model, Detector("text"), **options)
