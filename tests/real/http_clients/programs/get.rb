require "net/http"

ARGV.each do |url|
  puts Net::HTTP.get(URI(url), { "Authorization" => "Bearer a" })
rescue StandardError => error
  puts "failed"
  warn error
end
