# Checks a pull request's policies and manifests, and signs the image on main.
# Copy it to .github/workflows/ and set the repository variables:
#   MTSS_SOURCE  the git URL of your copy of mtss-oci
#   MTSS_COMMIT  the commit to build
#   IMAGE        the image, such as registry.example.com/vendor/app:1.0
# Log in to a private registry before the mtss-oci steps; they read Docker's config.
name: images
on:
  pull_request:
  push:
    branches: [main]
permissions:
  contents: read
env:
  MTSS_SOURCE: ${{ vars.MTSS_SOURCE }}
  MTSS_COMMIT: ${{ vars.MTSS_COMMIT }}
  IMAGE: ${{ vars.IMAGE }}
jobs:
  check:
    if: github.event_name == 'pull_request'
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - &go
        uses: actions/setup-go@v5
        with: {go-version: "1.26", cache: false}
      - &install
        run: |
          git clone "$MTSS_SOURCE" "$RUNNER_TEMP/mtss"
          git -C "$RUNNER_TEMP/mtss" checkout "$MTSS_COMMIT"
          go install -C "$RUNNER_TEMP/mtss" ./cmd/mtss-oci
      - run: mtss-oci policy lint --strict policies/
      - run: kubectl kustomize deploy/ | mtss-oci policy test --policy policies/ -
      - run: mtss-oci verify --policy policies/ --output markdown "$IMAGE" >> "$GITHUB_STEP_SUMMARY"
        if: ${{ !cancelled() }}
  sign:
    if: github.event_name == 'push'
    runs-on: ubuntu-latest
    permissions:
      id-token: write # the identity that signs; it appears in Sigstore's public log
    steps:
      - *go
      - *install
      - run: mtss-oci sign --keyless "$IMAGE"
