// Stands in for ntfy and the app on a phone: it prints each alert. docs/tutorial.md uses it.
import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'

const port = Number(process.argv[2] ?? 2586)

createServer(async (request, response) => {
  // As JSON, since the text may come from a device.
  console.log(JSON.stringify({ title: request.headers.title, text: await text(request).catch(() => '') }))
  response.end()
}).listen(port, '127.0.0.1', () => console.log(`Waiting for alerts on port ${port}`))
