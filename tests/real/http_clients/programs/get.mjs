import axios from "axios";

const headers = { Authorization: "Bearer a" };
const clients = {
  axios: async (url) => (await axios.get(url, { headers, responseType: "text" })).data,
  fetch: async (url) => (await fetch(url, { headers })).text(),
};
const [name, ...urls] = process.argv.slice(2);
for (const url of urls) {
  console.log(await clients[name](url).catch((error) => (console.error(error.message), "failed")));
}
