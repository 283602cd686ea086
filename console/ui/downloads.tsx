import type { VNode } from 'preact'

const FILES = { certificatePem: 'cert.pem', privateKeyPem: 'key.pem', caPem: 'ca.pem' }

export type Issued = Record<keyof typeof FILES, string>

export function saveFile(name: string, content: Blob): void {
  const href = URL.createObjectURL(content)
  Object.assign(document.createElement('a'), { href, download: name }).click()
  setTimeout(() => URL.revokeObjectURL(href), 60_000)
}

export function CertificateFiles({ issued }: { issued: Issued }): VNode {
  return (
    <p class="actions">
      Save these now, since the key is not kept:
      {Object.entries(FILES).map(([field, name]) => (
        <a
          key={name}
          download={name}
          href={`data:application/x-pem-file,${encodeURIComponent(issued[field as keyof Issued])}`}
        >
          {name}
        </a>
      ))}
    </p>
  )
}
