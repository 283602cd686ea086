import { once } from 'node:events'
import { connect } from 'node:net'
import { ADMIN } from '../test/support/server.js'

/** One kept-alive connection with one request at a time. Node's own client would cost more than the server does. */
export async function openHttp(port, token = ADMIN.token) {
  const socket = connect({ port, host: '127.0.0.1', noDelay: true }).setEncoding('latin1')
  await once(socket, 'connect')
  let received = ''
  let pending
  socket.on('error', (error) => pending?.reject(error))
  socket.on('data', (text) => {
    received += text
    const bodyStart = received.indexOf('\r\n\r\n') + 4
    if (bodyStart < 4 || received.length < bodyStart + Number(/content-length: (\d+)/i.exec(received)[1])) return
    const reply = received
    received = ''
    if (reply[9] === '2') pending.resolve(reply.slice(bodyStart))
    else pending.reject(new Error(reply))
  })
  return {
    request(method, path, body = '') {
      const head = `Host: bench\r\nAuthorization: Bearer ${token}\r\nContent-Type: application/json`
      socket.write(`${method} ${path} HTTP/1.1\r\n${head}\r\nContent-Length: ${body.length}\r\n\r\n${body}`)
      return new Promise((resolve, reject) => {
        pending = { resolve, reject }
      })
    },
    close: () => socket.destroy(),
  }
}

/** POSTs `count` bodies over many connections. */
export async function postMany(port, path, count, bodyOf) {
  let next = 0
  const work = async () => {
    const http = await openHttp(port)
    while (next < count) await http.request('POST', path, JSON.stringify(bodyOf(next++)))
    http.close()
  }
  await Promise.all(Array.from({ length: Math.min(count, 100) }, work))
}
