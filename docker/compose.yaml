services:
  demos:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    user: ${OWNER:-1000:1000}
    volumes:
      - type: bind
        source: ../output
        target: /home/amfem/output
        bind:
          create_host_path: false # Docker would make it root's, and the demos could not write
    command: /opt/amfem/demos/run-demos
