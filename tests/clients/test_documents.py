"""The server reads XML strictly, so each kind of document is sent as real clients write it."""

import datetime
import shutil
import subprocess

import pytest

from store import BUCKET, Store

HAS_MC = shutil.which("mc") and b"MinIO" in subprocess.run(["mc", "--version"], capture_output=True).stdout


def test_boto3_sets_everything_and_reads_it_back(store: Store) -> None:
    client, tags = store.boto3(), [{"Key": "a b", "Value": "<&>"}]
    vault = {"Bucket": "vault"}
    client.create_bucket(
        **vault,
        ObjectLockEnabledForBucket=True,
        CreateBucketConfiguration={"LocationConstraint": "eu", "Tags": tags},
    )
    assert client.get_bucket_tagging(**vault)["TagSet"] == tags
    rules = [
        {
            "ID": "all",
            "Status": "Enabled",
            "Filter": {"And": {"Prefix": "logs/", "Tags": tags, "ObjectSizeGreaterThan": 10**12}},
            "Expiration": {"Date": datetime.datetime(2099, 1, 1, tzinfo=datetime.UTC)},
            "NoncurrentVersionExpiration": {"NoncurrentDays": 1095, "NewerNoncurrentVersions": 3},
        }
    ]
    client.put_bucket_lifecycle_configuration(**vault, LifecycleConfiguration={"Rules": rules})
    assert client.get_bucket_lifecycle_configuration(**vault)["Rules"] == rules
    cors = [{"AllowedOrigins": ["*"], "AllowedMethods": ["GET", "PUT"], "MaxAgeSeconds": 60}]
    client.put_bucket_cors(**vault, CORSConfiguration={"CORSRules": cors})
    assert client.get_bucket_cors(**vault)["CORSRules"] == cors
    lock = {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 30}}}
    client.put_object_lock_configuration(**vault, ObjectLockConfiguration=lock)
    assert client.get_object_lock_configuration(**vault)["ObjectLockConfiguration"] == lock
    acl = client.get_bucket_acl(**vault)
    client.put_bucket_acl(**vault, AccessControlPolicy={"Owner": acl["Owner"], "Grants": acl["Grants"]})

    written = [client.put_object(**vault, Key="k", Body=b"x")["VersionId"] for _ in range(5)]
    seen = []
    for page in client.get_paginator("list_object_versions").paginate(**vault, MaxKeys=2):
        objects = [{"Key": "k", "VersionId": version["VersionId"]} for version in page["Versions"]]
        deleted = client.delete_objects(**vault, Delete={"Objects": objects}, BypassGovernanceRetention=True)
        seen += [version["VersionId"] for version in deleted["Deleted"]]
    assert seen == written[::-1]


@pytest.mark.skipif(not HAS_MC, reason="MinIO's mc is not installed")
def test_mc_sets_everything_and_removes_it(store: Store) -> None:
    def mc(words: str) -> str:
        return store.run("mc", *words.split())

    mc("mb --with-lock --region eu tannery/vault")
    mc("retention set --default governance 30d tannery/vault")
    mc("ilm rule add --expire-days 1095 tannery/vault")
    mc("ilm rule add --prefix logs/ --tags a=b --size-gt 1GB --noncurrent-expire-days 7 tannery/vault")
    mc("ilm rule add --expire-delete-marker tannery/vault")
    assert len(store.boto3().get_bucket_lifecycle_configuration(Bucket="vault")["Rules"]) == 3
    store.boto3().put_object(Bucket="vault", Key="k", Body=b"x")
    mc("tag set tannery/vault/k a=b")
    mc("tag set tannery/vault a=b")
    mc("legalhold set tannery/vault/k")
    mc("legalhold clear tannery/vault/k")
    mc("retention set governance 60d tannery/vault/k")
    mc("retention clear tannery/vault/k")
    mc("rm --recursive --versions --force --bypass tannery/vault")
    mc("rb --force tannery/vault")

    mc(f"version enable tannery/{BUCKET}")
    with pytest.raises(AssertionError, match="ExcludedPrefixes"):
        mc(f"version enable --excluded-prefixes tmp/ tannery/{BUCKET}")
    store.boto3().put_object(Bucket=BUCKET, Key="k", Body=b"x")
    mc(f"rm tannery/{BUCKET}/k")
    mc(f"rb --force tannery/{BUCKET}")
    assert store.boto3().list_buckets()["Buckets"] == []
