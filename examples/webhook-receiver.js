// Prints each failed command that a reaction reports. docs/tutorial.md uses it.
import { createServer } from 'node:http'
import { json } from 'node:stream/consumers'

const port = Number(process.argv[2] ?? 9000)

createServer(async (request, response) => {
  const call = await json(request).catch(() => null)
  const { deviceId, type, failure } = call?.payload ?? {}
  // As JSON, since the text comes from a device.
  console.log(JSON.stringify(failure ? { deviceId, type, cause: failure.message } : call))
  response.writeHead(204).end()
}).listen(port, '127.0.0.1', () => console.log(`Waiting for webhook calls on port ${port}`))
