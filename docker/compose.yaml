services:
  demos:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    volumes:
      - ../output:/run/amfem/output
    command:
      - sh
      - -ec
      - for demo in /opt/amfem/demos/demo_*.py; do python3 "$$demo"; done
