import type { VNode } from 'preact'
import { useState } from 'preact/hooks'

const FILES = { certificatePem: 'cert.pem', privateKeyPem: 'key.pem', caPem: 'ca.pem' }

export type Issued = Record<keyof typeof FILES, string>

export function saveFile(name: string, content: Blob): void {
  const href = URL.createObjectURL(content)
  Object.assign(document.createElement('a'), { href, download: name }).click()
  setTimeout(() => URL.revokeObjectURL(href), 60_000)
}

export function CertificateFiles({ issued }: { issued: Issued }): VNode {
  const [isKeySaved, setKeySaved] = useState(false)
  return (
    <p class="actions" data-unsaved={isKeySaved ? undefined : 'The key has not been saved, and is not kept.'}>
      Save these now, since the key is not kept:
      {Object.entries(FILES).map(([field, name]) => (
        <a
          key={name}
          download={name}
          onClick={() => field === 'privateKeyPem' && setKeySaved(true)}
          href={`data:application/x-pem-file,${encodeURIComponent(issued[field as keyof Issued])}`}
        >
          {name}
        </a>
      ))}
    </p>
  )
}
