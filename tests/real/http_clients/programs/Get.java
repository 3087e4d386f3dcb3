import java.io.IOException;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse.BodyHandlers;

public class Get {
    public static void main(String[] urls) throws InterruptedException {
        for (String url : urls) {
            var request = HttpRequest.newBuilder(URI.create(url)).header("Authorization", "Bearer a");
            try {
                var answer = HttpClient.newHttpClient().send(request.build(), BodyHandlers.ofString());
                System.out.println(answer.body());
            } catch (IOException error) {
                System.out.println("failed");
                System.err.println(error);
            }
        }
    }
}
