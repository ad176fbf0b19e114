#!/bin/sh
# Makes a certificate authority for one cluster, and a key and certificate each for its scheduler, workers and client.
set -eu

fail() {
    echo "Error: $1" >&2
    exit 2
}

case ${1:--} in -*) fail "usage: $0 NEW_FOLDER [DAYS]" ;; esac
folder=$1
days=${2:-365}
case $days in *[!0-9]* | 0* | ??????*) fail "DAYS must be a whole number from 1 to 99999, not '$days'" ;; esac
command -v openssl >/dev/null || fail "openssl is not installed"
if [ -e "$folder" ] || [ -L "$folder" ]; then
    fail "$folder already exists, and keys are never overwritten: name a new folder"
fi

umask 077
mkdir -p "$(dirname "$folder")"
mkdir "$folder"
trap 'rm -rf "$folder"' EXIT
trap 'exit 130' HUP INT TERM

# certify NAME EXTENSIONS SIGNER...
certify() {
    name=$1 extensions=$2
    shift 2
    openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out "$name.key"
    openssl req -new -config openssl.cnf -key "$name.key" -subj "/O=ubdask $cluster/CN=$name" -out request
    openssl x509 -req -in request -days "$days" -sha256 -set_serial "0x$(openssl rand -hex 16)" \
        -extfile openssl.cnf -extensions "$extensions" "$@" -out "$name.pem" 2>log || fail "$(cat log)"
}

(
    CDPATH='' cd "$folder"
    cluster=$(openssl rand -hex 4)
    # Every Dask process both listens and connects, and Dask checks no host names.
    cat >openssl.cnf <<END
[req]
distinguished_name = names
[names]
[authority]
basicConstraints = critical, CA:true, pathlen:0
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical, CA:false
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
authorityKeyIdentifier = keyid
END
    certify ca authority -signkey ca.key
    for role in scheduler worker client; do
        certify $role member -CA ca.pem -CAkey ca.key
    done
    # Without the authority's key, nobody can certify anyone else.
    rm ca.key openssl.cnf request log
)

trap - EXIT
echo "$folder has ca.pem, and a .pem and a .key each for scheduler, worker and client, valid for $days days."
