# Usage: get.sh curl|wget URL...
case $1 in
  curl) program="curl -sS" ;;
  wget) program="wget -nv --tries=1 -O-" ;;
esac
shift
for url; do
  $program --header "Authorization: Bearer a" "$url" || printf failed
  echo
done
