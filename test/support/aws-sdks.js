import { once } from 'node:events'
import { iot, mqtt, mqtt5 } from 'aws-iot-device-sdk-v2'
import root from 'tap'

// Both SDKs get this address and a certificate. Only their WebSocket modes look for AWS credentials.
const HOST = '127.0.0.1'
const LIMITS = { maxRequestResponseSubscriptions: 8, maxStreamingSubscriptions: 4, operationTimeoutInSeconds: 20 }

// A finalizer in v2's native module uses freed memory when Node winds down by itself, and aborts the process.
// Its MQTT 5 client would keep Node running even when closed. An explicit exit, after the file's `t.end()`, avoids both.
root.on('end', () => setImmediate(() => process.exit()))

export async function certifiedDevice(server, device) {
  const added = await server.addDevice(device)
  return { ...added, ...(await server.ok('POST', `/devices/${device.id}/certificate`, {})) }
}

/** For the classes of `aws-iot-device-sdk`. */
export function v1Options(server, { id, certificatePem, privateKeyPem, caPem }) {
  return {
    host: HOST,
    port: server.ports.mqtts,
    // The SDK would send the address as the server's name, which newer versions of Node refuse.
    servername: '',
    clientId: id,
    clientCert: Buffer.from(certificatePem),
    privateKey: Buffer.from(privateKeyPem),
    caCert: Buffer.from(caPem),
  }
}

/** A service client of `aws-iot-device-sdk-v2` over mutual TLS. `opened` opens one of its streams until the test ends. */
export async function connectV2(t, server, device, Service, protocolVersion) {
  const { client, connect, disconnect } = (protocolVersion === 5 ? overMqtt5 : overMqtt311)(server, device, Service)
  const streams = []
  t.teardown(async () => {
    for (const stream of streams) stream.close()
    client.close()
    await disconnect()
  })
  await connect()
  async function opened(stream) {
    streams.push(stream)
    stream.open()
    await once(stream, 'subscriptionStatus')
    return stream
  }
  return { client, opened }
}

function overMqtt311(server, { id, certificatePem, privateKeyPem, caPem }, Service) {
  const config = iot.AwsIotMqttConnectionConfigBuilder.new_mtls_builder(certificatePem, privateKeyPem)
    .with_certificate_authority(caPem)
    .with_endpoint(HOST)
    .with_port(server.ports.mqtts)
    .with_client_id(id)
    .build()
  const connection = new mqtt.MqttClient().new_connection(config)
  const client = Service.newFromMqtt311(connection, LIMITS)
  return { client, connect: () => connection.connect(), disconnect: () => connection.disconnect() }
}

function overMqtt5(server, { id, certificatePem, privateKeyPem, caPem }, Service) {
  const config = iot.AwsIotMqtt5ClientConfigBuilder.newDirectMqttBuilderWithMtlsFromMemory(
    HOST,
    certificatePem,
    privateKeyPem,
  )
    .withCertificateAuthority(caPem)
    .withPort(server.ports.mqtts)
    .withConnectProperties({ clientId: id, keepAliveIntervalSeconds: 1200 })
    .build()
  const connection = new mqtt5.Mqtt5Client(config)
  return {
    client: Service.newFromMqtt5(connection, LIMITS),
    connect() {
      connection.start()
      return once(connection, 'connectionSuccess')
    },
    async disconnect() {
      connection.stop()
      await once(connection, 'stopped')
      connection.close()
    },
  }
}
