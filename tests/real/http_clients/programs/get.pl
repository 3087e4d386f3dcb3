use strict;
use LWP::UserAgent;

for my $url (@ARGV) {
    my $answer = LWP::UserAgent->new->get($url, Authorization => "Bearer a");
    print $answer->is_success ? $answer->content : "failed", "\n";
    warn $answer->status_line unless $answer->is_success;
}
