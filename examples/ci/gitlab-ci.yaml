# Checks a merge request's policies and manifests, and signs the image on the
# default branch. Merge it into .gitlab-ci.yml and set the CI/CD variables:
#   MTSS_SOURCE    the git URL of your copy of mtss-oci
#   MTSS_COMMIT    the commit to build
#   IMAGE          the image, such as registry.example.com/vendor/app:1.0
#   MTSS_KEY       the private key (protected)
#   MTSS_PASSWORD  its password (protected, masked)
.mtss:
  image: golang:1.26
  before_script:
    - git clone "$MTSS_SOURCE" /tmp/mtss
    - git -C /tmp/mtss checkout "$MTSS_COMMIT"
    - go install -C /tmp/mtss ./cmd/mtss-oci
    - mkdir -p ~/.docker
    - |
      auth=$(printf '%s:%s' "$CI_REGISTRY_USER" "$CI_REGISTRY_PASSWORD" | base64 -w0)
      printf '{"auths": {"%s": {"auth": "%s"}}}' "$CI_REGISTRY" "$auth" > ~/.docker/config.json

check-images:
  extends: .mtss
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event"
  script:
    - mtss-oci policy lint --strict policies/
    - mtss-oci policy test --policy policies/ deploy/
    - mtss-oci verify --policy policies/ --output markdown "$IMAGE" > report.md
  artifacts:
    when: always
    paths: [report.md]

sign-image:
  extends: .mtss
  stage: deploy
  rules:
    - if: $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
  script:
    - mtss-oci sign --key env://MTSS_KEY "$IMAGE"
