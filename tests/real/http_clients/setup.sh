#!/usr/bin/env bash
# Installs the general HTTP clients of several languages. axios comes with the Node clients.
set -euo pipefail
cd "$(dirname "$0")/../../.."
home=.tools/run-clients

wanted=(wget:wget ruby:ruby php:php-cli javac:default-jdk-headless)
# A library is no command, so apt-install always takes it to be missing.
php -r 'curl_init();' >/dev/null 2>&1 || wanted+=(php-curl:php-curl)
perl -MLWP::Protocol::https -e1 2>/dev/null || wanted+=(lwp-https:liblwp-protocol-https-perl)
.ci/apt-install "${wanted[@]}"
tests/deploy/setup.sh helm

[ -x $home/bin/pip ] || .venv/bin/python -m venv $home
$home/bin/pip install --quiet --constraint constraints.txt \
  --requirement tests/real/http_clients/requirements.txt
# Apart, because httplib2 is tried with it and without.
[ -f $home/pysocks/socks.py ] || $home/bin/pip install --quiet --target $home/pysocks PySocks==1.7.1
