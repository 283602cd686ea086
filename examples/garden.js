// Stands in for a Zigbee2MQTT with a water valve, a soil sensor and a lamp. docs/tutorial.md uses it.
import { FIRMWARES } from '../dist/demo/simulators.js'

const [url, username, password] = process.argv.slice(2)
const gateway = await FIRMWARES.zigbee2mqtt({ url, username, password, name: 'zigbee2mqtt' })

gateway.on('message', ({ topic, text }) => topic.endsWith('/set') && console.log(JSON.stringify({ topic, text })))
setInterval(() => gateway.sendTelemetry().catch(() => {}), 5000)
console.log('The garden is connected')
