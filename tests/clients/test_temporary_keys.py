"""boto3 asks for temporary keys, with lasting ones and with a token of an OpenID Connect provider."""

import json
from http.client import HTTPConnection
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlencode, urlsplit
from urllib.request import Request, urlopen

import boto3
import pytest
from botocore.config import Config
from botocore.exceptions import ClientError

from serving import provide, serve
from store import ACCESS_KEY, BUCKET, SECRET_KEY, Store

ROLE = {"RoleArn": "arn:aws:iam:::role/anything", "RoleSessionName": "test"}


def client(service: str, store: Store, keys: dict[str, str]) -> Any:
    return boto3.client(
        service,
        endpoint_url=store.url,
        aws_access_key_id=keys["AccessKeyId"],
        aws_secret_access_key=keys["SecretAccessKey"],
        aws_session_token=keys.get("SessionToken"),
        region_name="us-east-1",
        config=Config(proxies={}, retries={"total_max_attempts": 1}),
    )


def sts(store: Store) -> Any:
    return client("sts", store, {"AccessKeyId": ACCESS_KEY, "SecretAccessKey": SECRET_KEY})


def allowing(keys: str) -> str:
    statement = {"Effect": "Allow", "Action": "s3:*", "Resource": f"arn:aws:s3:::{BUCKET}/{keys}"}
    return json.dumps({"Version": "2012-10-17", "Statement": [statement]})


def identity_token(provider: str, subject: str, audience: str) -> str:
    asked = {"client_id": audience, "redirect_uri": "http://127.0.0.1/"}
    query = urlencode(asked | {"response_type": "code", "scope": "openid", "nonce": subject + audience})
    connection = HTTPConnection(urlsplit(provider).netloc)
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    connection.request("POST", f"/oauth2/authorize?{query}", urlencode({"sub": subject}), form)
    [code] = parse_qs(urlsplit(connection.getresponse().headers["Location"]).query)["code"]
    body = urlencode(asked | {"grant_type": "authorization_code", "code": code, "client_secret": "any"})
    return str(json.load(urlopen(f"{provider}/oauth2/token", body.encode()))["id_token"])


def test_a_session_policy_narrows_the_keys_and_their_links(store: Store) -> None:
    s3 = client("s3", store, sts(store).assume_role(**ROLE, Policy=allowing("in/*"))["Credentials"])
    s3.put_object(Bucket=BUCKET, Key="in/k", Body=b"12345")
    assert (
        urlopen(s3.generate_presigned_url("get_object", {"Bucket": BUCKET, "Key": "in/k"})).read() == b"12345"
    )
    with pytest.raises(ClientError, match="AccessDenied"):
        s3.put_object(Bucket=BUCKET, Key="out", Body=b"")


def test_a_providers_claim_names_the_policies(binary: Path, tmp_path: Path) -> None:
    with (
        provide(
            tmp_path, {"sub": "ann", "policy": "unknown,home"}, {"sub": "kim", "policy": ["unknown"]}
        ) as provider,
        serve(
            binary,
            tmp_path,
            TANNERY_DEVICES="3",
            TANNERY_PARITY="1",
            TANNERY_S3_LISTEN="127.0.0.1:0",
            TANNERY_S3_ACCESS_KEY=ACCESS_KEY,
            TANNERY_S3_SECRET_KEY=SECRET_KEY,
            TANNERY_OIDC_ISSUER=provider,
            TANNERY_OIDC_CLIENT_ID="tannery",
        ) as server,
    ):
        store, home = Store(server, tmp_path, None), f"{server.url}/v1/admin/policies/home"
        store.boto3().create_bucket(Bucket=BUCKET)
        text = json.dumps({"document": allowing("${jwt:sub}/*")})
        urlopen(Request(home, text.encode(), server.as_admin, method="PUT"))

        anns, kims = identity_token(provider, "ann", "tannery"), identity_token(provider, "kim", "tannery")
        s3 = client(
            "s3",
            store,
            sts(store).assume_role_with_web_identity(**ROLE, WebIdentityToken=anns)["Credentials"],
        )
        s3.put_object(Bucket=BUCKET, Key="ann/k", Body=b"")
        with pytest.raises(ClientError, match="AccessDenied"):
            s3.put_object(Bucket=BUCKET, Key="kim/k", Body=b"")
        for token, cause in [
            (kims, "names no policy"),
            (identity_token(provider, "ann", "another"), "audience"),
            (anns.rsplit(".", 1)[0] + "." + kims.rsplit(".", 1)[1], "has signed it"),
        ]:
            with pytest.raises(ClientError, match=cause):
                sts(store).assume_role_with_web_identity(**ROLE, WebIdentityToken=token)

        urlopen(Request(home, headers=server.as_admin, method="DELETE"))
        with pytest.raises(ClientError, match="InvalidAccessKeyId"):
            s3.put_object(Bucket=BUCKET, Key="ann/k", Body=b"")
