version: 2.1

# Publishing needs three project variables: DOCKER_REPOSITORY (the image's name, without a tag),
# DOCKER_USER and DOCKER_TOKEN. Set DOCKER_REGISTRY too, unless the name is on Docker Hub.

executors:
  # Machines, since the image's test mounts folders.
  amd64:
    machine:
      image: ubuntu-2404:current
    resource_class: medium
  arm64:
    machine:
      image: ubuntu-2404:current
    resource_class: arm.medium

jobs:
  test:
    docker:
      - image: python:3.11-bookworm
    resource_class: large
    steps:
      - checkout
      - run:
          name: Lint and test
          command: bash .ci/run
          no_output_timeout: 30m

  image:
    parameters:
      architecture:
        type: string
    executor: << parameters.architecture >>
    steps:
      - checkout
      - run:
          name: Build the image, and run every model on its demo data
          command: SOURCE="<< pipeline.project.git_url >>" make image-test
          no_output_timeout: 30m
      - when:
          condition: << pipeline.git.tag >>
          steps:
            - run: mkdir -p /tmp/images && docker save -o /tmp/images/<< parameters.architecture >>.tar fusion-app
            - persist_to_workspace:
                root: /tmp/images
                paths: [<< parameters.architecture >>.tar]

  publish:
    executor: amd64
    steps:
      - checkout
      - attach_workspace:
          at: /tmp/images
      - run:
          name: Publish the tested images under one name
          command: |
            name=${DOCKER_REPOSITORY:?Set it to the name of the image.}
            version=$(cat version)
            if [ "${CIRCLE_TAG#v}" != "$version" ]; then
              echo "The tag is $CIRCLE_TAG, and the version file says $version." >&2
              exit 1
            fi
            echo "$DOCKER_TOKEN" | docker login --username "$DOCKER_USER" --password-stdin ${DOCKER_REGISTRY:-}
            for architecture in amd64 arm64; do
              docker load -i "/tmp/images/$architecture.tar"
              docker tag fusion-app "$name:$version-$architecture"
              docker push "$name:$version-$architecture"
            done
            docker buildx imagetools create --tag "$name:$version" --tag "$name:latest" \
              "$name:$version-amd64" "$name:$version-arm64"

workflows:
  test-build-publish:
    jobs:
      - test:
          filters: &tags-too
            tags:
              only: /.*/
      - image:
          matrix:
            parameters:
              architecture: [amd64, arm64]
          filters: *tags-too
      - publish:
          requires: [test, image]
          filters:
            branches:
              ignore: /.*/
            tags:
              only: /^v?[0-9].*/
