# A standalone master, two workers and the job. All share ./data, and no port is published.
x-node: &node
  image: aurora-spark
  pull_policy: never
  volumes:
    - ./data:/data

services:
  master:
    <<: *node
    # One service builds the image. Several that built one name at once would clash.
    build:
      context: ..
      dockerfile: docker/Dockerfile
    command: [master]
    environment: { MASTER_HOST: master, NODE_HOST: master }
  worker-1:
    <<: *node
    command: [worker]
    environment: { MASTER_HOST: master, NODE_HOST: worker-1 }
    depends_on: [master]
  worker-2:
    <<: *node
    command: [worker]
    environment: { MASTER_HOST: master, NODE_HOST: worker-2 }
    depends_on: [master]
  job:
    <<: *node
    command: [job, --input, /data/input, --output, /data/output]
    environment: { MASTER_HOST: master, NODE_HOST: job }
    depends_on: [worker-1, worker-2]
