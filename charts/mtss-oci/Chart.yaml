apiVersion: v2
name: mtss-oci
description: Admits container images that differ from a signed one only as a policy allows
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [admission, signatures, supply-chain]
