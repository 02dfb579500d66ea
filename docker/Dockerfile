# docker/build builds this image, after it has put the two static binaries beside this file.
FROM scratch
COPY tunhop busybox /bin/
RUN ["/bin/busybox", "sh", "-c", "busybox --install -s /bin && mkdir -m 1777 /tmp /run /var /var/lib"]
ENV PATH=/bin HOME=/var/lib
HEALTHCHECK --interval=5s --timeout=3s CMD ["tunhop", "health"]
ENTRYPOINT ["tunhop"]
CMD ["up"]
