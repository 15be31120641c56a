"""OpenAPI and AsyncAPI describe what the server really does."""

import jsonschema_rs
import pytest

from tests.server.helpers import ask, receive


def references(value):
    if isinstance(value, dict):
        if isinstance(value.get("$ref"), str):
            yield value["$ref"]
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from references(item)


def conforms(document, schema, value):
    return jsonschema_rs.is_valid(schema | {"components": document["components"]}, value)


@pytest.mark.parametrize("path", ["/openapi.json", "/asyncapi.json"])
def test_every_reference_resolves_and_every_example_fits(server, path):
    document = server.http.get(path).json()
    for reference in references(document):
        place = document
        for part in reference.split("/")[1:]:
            place = place[part]
    schemas = document["components"]["schemas"].values()
    examples = [(schema, example) for schema in schemas for example in schema.get("examples", ())]
    assert len(examples) >= 4
    for schema, example in examples:
        assert conforms(document, schema, example), example


def test_the_examples_of_sessions_work(server):
    schemas = server.http.get("/openapi.json").json()["components"]["schemas"]
    for example in schemas["NewSession"]["examples"]:
        server.http.delete(f"/v1/sessions/{server.create(**example)}")


def test_real_traffic_fits_the_asyncapi_messages(server):
    document = server.http.get("/asyncapi.json").json()
    row = {"seq": 1, "source": "a", "t": "2030-01-31T12:00:00Z", "values": {"y": 1, "extra": 2}}
    id = server.create(model="dpf-2d", covariance=True, tuning={"params": {"z_var": [1, 20]}})
    with server.socket(document["channels"]["stream"]["address"].format(id=id)) as socket:
        traffic = {"ready": receive(socket), "row": row, "rows": [row]}
        traffic |= {"estimate": ask(socket, row), "error": ask(socket, {"t": 0})}
        traffic["replies"] = ask(socket, [row, 1])
    alerting = server.create(model="dpf-2d", alerts={"high": {"when": "x > -99"}})
    server.http.post(f"/v1/sessions/{alerting}/observations", json=row)
    address = document["channels"]["events"]["address"].format(id=alerting)
    with server.socket(f"{address}?after=0") as socket:
        traffic["event"] = receive(socket)
    described = document["components"]["messages"]
    assert traffic.keys() == described.keys()
    for name, message in traffic.items():
        fits = [
            other for other in described if conforms(document, described[other]["payload"], message)
        ]
        assert fits == [name]
    assert (
        traffic["estimate"].keys()
        <= document["components"]["schemas"]["Estimate"]["properties"].keys()
    )
