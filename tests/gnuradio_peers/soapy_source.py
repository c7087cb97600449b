"""Writes samples from GNU Radio's own Soapy source to a file: DEVICE COUNT PATH."""

import sys

if __name__ == "__main__":  # pytest imports this file too, where there is no GNU Radio.
    from gnuradio import blocks, gr, soapy

    device, count, path = sys.argv[1:]
    source = soapy.source(device, "fc32", 1, "", "", [""], [""])
    source.set_sample_rate(0, 1e6)
    source.set_frequency(0, 915e6)
    graph = gr.top_block()
    size = gr.sizeof_gr_complex
    graph.connect(source, blocks.head(size, int(count)), blocks.file_sink(size, path))
    graph.run()
